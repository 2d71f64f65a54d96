"""What release 0.1.0 (commit 555187f) promised. `record.py` wrote the files beside these tests."""
