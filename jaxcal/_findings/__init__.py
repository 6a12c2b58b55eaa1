"""What a user should be told about a result, each finding as a sentence with what to do."""
