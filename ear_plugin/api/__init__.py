"""The public functions: each checks its arguments, describes a ``Model`` and has it fitted."""
