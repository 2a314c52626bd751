"""What is kept on disk: the ledger, the recorded log, and the files that commands write."""
