"""The Fashion-MNIST sample on which the demo trains. LICENSE.txt has its credit."""
