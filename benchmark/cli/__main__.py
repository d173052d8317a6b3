"""``python -m harq_gym.benchmark.cli``, for where the script is not on the path."""

from harq_gym.benchmark.cli import main

raise SystemExit(main())
