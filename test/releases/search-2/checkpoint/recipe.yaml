modifiers:
  - !EpochRangeModifier
    start_epoch: 0
    end_epoch: 29
  - !DistillationModifier
    hardness: 1
    temperature: 2
  - !PerLayerDistillationModifier
    student_layer_names:
      - bert.encoder.layer.0
    project_features: false
    gain: 0.3
  - !DynamicQuantizationModifier
    start_epoch: 0
    ignore: []
    weight_bits: 8
    table_bits: 8
  - !DynamicQuantizationModifier
    start_epoch: 0
    ignore: []
    weight_bits: 8
    table_bits: 4
  - !DynamicQuantizationModifier
    start_epoch: 0
    ignore: []
    weight_bits: 6
    table_bits: 4
  - !SaliencyPruningModifier
    start_epoch: 0
    sizes:
      bert.encoder.layer.0.attention.output.dense: 1
      bert.encoder.layer.0.output.dense: 16
  - !LearningRateFunctionModifier
    start_epoch: 0
    end_epoch: 29
    lr_func: linear
    init_lr: 0.002
    final_lr: 0
