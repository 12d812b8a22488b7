"""A formula applied to a table: checked rows, designs, exposure and constraints."""
