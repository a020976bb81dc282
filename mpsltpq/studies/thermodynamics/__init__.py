"""Heat capacity, magnetisation and susceptibility of the infinite chain."""
