"""From a config to the stages, and what a run stores."""
