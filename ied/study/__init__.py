"""Work that joins the relay to the simulator: demo, campaign, training and CT check."""
