"""What a user can set: the table of fields, configs, and presets."""
