"""The methods of estimation, with a file and a record for each."""
