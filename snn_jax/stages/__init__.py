"""The stages of the method on a `Network` and a data set: train, convert, fine-tune, evaluate."""
