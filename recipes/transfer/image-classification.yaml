# Sparse transfer learning for an image classifier: start from a pruned model, keep its zeros, and
# make it quantization-aware over the last epochs.
num_epochs: 10
init_lr: 0.0005
quantization_epochs: 6

training_modifiers:
  - !EpochRangeModifier
    start_epoch: 0
    end_epoch: eval(num_epochs)

  - !LearningRateFunctionModifier
    start_epoch: 0
    end_epoch: eval(num_epochs)
    lr_func: cosine
    init_lr: eval(init_lr)
    final_lr: 0

pruning_modifiers:
  - !ConstantPruningModifier
    start_epoch: 0
    params: __ALL_PRUNABLE__

quantization_modifiers:
  - !QuantizationModifier
    start_epoch: eval(max(0, num_epochs - quantization_epochs))
