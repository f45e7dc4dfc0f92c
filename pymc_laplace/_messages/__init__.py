"""The words for every finding. Nothing outside this folder words one, and nothing reads them."""
