"""What A is: dense, sparse or callable, and how outside types become one of those."""
