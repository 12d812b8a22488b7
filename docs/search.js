// The site's search, in place of MkDocs's own, which needs a server. docs/hooks.py installs it.
(async function () {
  const results = document.getElementById("mkdocs-search-results");
  const box = document.getElementById("mkdocs-search-query");
  if (!results || !box) return;

  const load = (name) =>
    new Promise((done) => {
      const script = Object.assign(document.createElement("script"), { src: `search/${name}` });
      script.onload = done;
      document.head.append(script);
    });
  await Promise.all([load("lunr.js"), load("search_index.js")]);

  // A page's own entry repeats the text of its sections.
  const sections = window.searchIndex.docs.filter((entry) => entry.location.includes("#"));
  lunr.tokenizer.separator = /[\s\-.,;:()[\]"'=]+/;
  const index = lunr(function () {
    this.field("title", { boost: 10 });
    this.field("text");
    sections.forEach((entry, id) => this.add({ ...entry, id }));
  });

  function element(tag, properties, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  }

  function show() {
    const words = lunr.tokenizer(box.value).map(String);
    const hits = words.length ? index.query((query) => query.term(words)) : [];
    const articles = hits.slice(0, 40).map(({ ref }) => {
      const { location, title, text } = sections[ref];
      const link = element("a", { href: location }, title);
      return element("article", {}, element("h3", {}, link), element("p", {}, text.slice(0, 240)));
    });
    results.replaceChildren(...(articles.length ? articles : ["No results found"]));
  }

  box.value = new URLSearchParams(window.location.search).get("q") || "";
  box.addEventListener("input", show);
  show();
})();
