# Dense fine-tuning for question answering, as for training a teacher.
num_epochs: 3
init_lr: 5e-5
final_lr: 0
warmup_epochs: 0.033

training_modifiers:
  - !EpochRangeModifier
    start_epoch: 0
    end_epoch: eval(num_epochs)

  - !LearningRateFunctionModifier
    start_epoch: eval(warmup_epochs)
    end_epoch: eval(num_epochs)
    lr_func: linear
    init_lr: eval(init_lr)
    final_lr: eval(final_lr)

  - !LearningRateFunctionModifier
    start_epoch: 0
    end_epoch: eval(warmup_epochs)
    lr_func: linear
    init_lr: 0
    final_lr: eval(init_lr)
