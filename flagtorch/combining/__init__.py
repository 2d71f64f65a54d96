"""One posterior from holders who worked at the same time. See docs/combining.md."""
