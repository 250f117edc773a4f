"""Where paths can lie, and what each looks like in y."""
