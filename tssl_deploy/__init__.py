"""Train spiking networks with TSSL-BP and deploy them spike for spike."""
