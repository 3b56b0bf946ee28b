"""Algorithm 5.1 of Pang, Xue and Xu, with its relaxation and its subproblem."""
