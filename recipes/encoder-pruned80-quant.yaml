# Prunes a fine-tuned encoder's layers to 80% while it learns from its dense self, then quantizes it.
num_epochs: 5
init_lr: 2.5e-4
sparsity: 0.8
qat_start_epoch: eval(0.9 * num_epochs)
observer_epoch: eval(0.96 * num_epochs)
quantize_embeddings: true
distill_hardness: 0.9
distill_temperature: 4

training_modifiers:
  - !EpochRangeModifier
    start_epoch: 0
    end_epoch: eval(num_epochs)

  - !LearningRateFunctionModifier
    start_epoch: 0
    end_epoch: eval(num_epochs)
    lr_func: linear
    init_lr: eval(init_lr)
    final_lr: 0

pruning_modifiers:
  - !GlobalMagnitudePruningModifier
    params: ['re:.*\.layer\.\d+\..*(query|key|value|dense|_lin|lin\d)\.weight']
    init_sparsity: 0.2
    final_sparsity: eval(sparsity)
    start_epoch: 0
    end_epoch: eval(0.65 * num_epochs)
    update_frequency: eval(0.01 * num_epochs)

distillation_modifiers:
  - !DistillationModifier
    hardness: eval(distill_hardness)
    temperature: eval(distill_temperature)
    distill_output_keys: [logits]

quantization_modifiers:
  - !QuantizationModifier
    start_epoch: eval(qat_start_epoch)
    disable_quantization_observer_epoch: eval(observer_epoch)
    freeze_bn_stats_epoch: eval(observer_epoch)
    quantize_embeddings: eval(quantize_embeddings)
    quantize_linear_activations: false
    exclude_module_types: [LayerNorm]
