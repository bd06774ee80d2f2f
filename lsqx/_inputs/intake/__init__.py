"""From a call as it was made to one of plain arrays with the observations last. Nothing is dropped without a word."""
