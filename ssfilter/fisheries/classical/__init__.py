"""The classical assessments, as second opinions on the stock model."""
