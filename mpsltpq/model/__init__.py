"""What is simulated: sites, terms, chains, named models and profiles."""
