# Prunes the small convnet to 90% while it trains, and makes it quantization-aware for the last fifth.
num_epochs: 10
init_lr: 0.003
sparsity: 0.9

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
  # conv1 stays dense: it has only 144 weights, and everything else depends on them.
  - !GlobalMagnitudePruningModifier
    params: [conv2, fc1, fc2]
    init_sparsity: 0.3
    final_sparsity: eval(sparsity)
    start_epoch: eval(0.1 * num_epochs)
    end_epoch: eval(0.6 * num_epochs)
    update_frequency: eval(0.02 * num_epochs)

quantization_modifiers:
  - !QuantizationModifier
    start_epoch: eval(0.8 * num_epochs)
    disable_quantization_observer_epoch: eval(0.9 * num_epochs)
    freeze_bn_stats_epoch: eval(0.9 * num_epochs)
    # On x86 CPUs without VNNI, products of 8-bit weights and activations can saturate; these cannot.
    weight_bits: 7
    # Each layer quantizes its own input, so outputs need no second rounding.
    quantize_conv_activations: false
    quantize_linear_activations: false
