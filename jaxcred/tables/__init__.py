"""All that knows how a table's cells are typed: columns, labels, errors and limits."""
