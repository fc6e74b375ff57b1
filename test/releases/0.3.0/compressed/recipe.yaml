a_stage:
  modifiers:
    - !QuantizationModifier
      ignore:
        - lm_head
      config_groups:
        a:
          targets:
            - Linear
          weights:
            num_bits: 4
            strategy: group
            group_size: 8
