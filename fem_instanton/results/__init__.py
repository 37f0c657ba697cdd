"""What is an answer? Its fields, its verdict and its file."""
