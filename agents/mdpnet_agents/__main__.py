"""`python -m mdpnet_agents` is the `mdpnet` command."""

from mdpnet_agents.cli import main

if __name__ == "__main__":
    main()
