"""The parts of `benchmarks.page_load`: the page, its app, the delayed links, the servers and the browser."""
