"""All that opens what earlier releases stored: saved models and `state_dict`s."""
