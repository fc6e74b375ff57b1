modifiers:
- !StructuredPruningModifier {final_sparsity: 0.75, end_epoch: 1}
- !LayerThinningModifier {}
