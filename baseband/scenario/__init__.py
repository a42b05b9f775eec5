"""The scenario: its keys, presets and checks, and the parts that it names."""
