modifiers:
  - !GMPruningModifier
    params: __ALL_PRUNABLE__
    final_sparsity: 0.5
    end_epoch: 2
  - !QuantizationModifier
    start_epoch: 1
