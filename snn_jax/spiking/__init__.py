"""The mathematics, as pure functions of arrays. Time is always axis 0."""
