"""What is solved: each problem owns its validation, objective, dual and certificate."""
