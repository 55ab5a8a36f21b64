"""Users' text, kept as text in a notebook."""

import html


def html_block(text: str) -> str:
    return f'<pre class="tex2jax_ignore" style="white-space: pre-wrap">{html.escape(text)}</pre>'
