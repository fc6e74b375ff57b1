a_stage:
  modifiers:
    - !QuantizationModifier
      scheme: Q4_0
      ignore:
        - lm_head
