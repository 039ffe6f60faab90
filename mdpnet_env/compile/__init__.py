"""How mdpnet's code is compiled and cached."""
