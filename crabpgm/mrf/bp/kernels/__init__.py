"""The compiled inner loops of belief propagation. `wiring` describes the arrays they share."""
