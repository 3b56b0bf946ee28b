"""Small random models, and an independent judge of what cc_salm says about them."""
