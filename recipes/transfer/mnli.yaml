# Sparse transfer learning for text classification: keep a pruned encoder's zeros, distil from a
# dense teacher, and quantize. When you shorten it, move qat_start_epoch and observer_epoch too.
num_epochs: 13
init_lr: 8e-5
final_lr: 0
qat_start_epoch: 8
observer_epoch: 12
quantize_embeddings: 1
distill_hardness: 1
distill_temperature: 3

training_modifiers:
  - !EpochRangeModifier
    start_epoch: 0
    end_epoch: eval(num_epochs)

  - !LearningRateFunctionModifier
    start_epoch: 0
    end_epoch: eval(num_epochs)
    lr_func: linear
    init_lr: eval(init_lr)
    final_lr: eval(final_lr)

pruning_modifiers:
  - !ConstantPruningModifier
    start_epoch: 0
    params: __ALL_PRUNABLE__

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
