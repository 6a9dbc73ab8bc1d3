"""Many runs on one problem, under one budget."""
