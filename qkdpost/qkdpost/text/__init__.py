"""How people's files are read, however they were saved or typed. It knows nothing of QKD."""
