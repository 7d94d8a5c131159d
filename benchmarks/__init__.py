"""Long studies: accuracy, speed, and the paper's comparison."""
