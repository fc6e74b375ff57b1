# Training with no pruning modifier: a constant learning rate, then a tenth of it for the last fifth.
# `image-classification` uses this when it gets no recipe. With `--opt grda` the optimizer prunes.
num_epochs: 5
init_lr: 0.001

training_modifiers:
  - !EpochRangeModifier
    start_epoch: 0
    end_epoch: eval(num_epochs)

  - !SetLearningRateModifier
    start_epoch: 0
    learning_rate: eval(init_lr)

  - !SetLearningRateModifier
    start_epoch: eval(0.8 * num_epochs)
    learning_rate: eval(0.1 * init_lr)
