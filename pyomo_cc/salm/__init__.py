"""Algorithm 5.1 of Pang, Xue and Xu: the safeguarded augmented Lagrangian method."""
