// This takes the place of MkDocs' script. That one needs a worker and a request for its index, and
// a browser refuses both to a page that is opened from a folder. Plain scripts load anywhere.
(function () {
  const input = document.getElementById("mkdocs-search-query");
  const results = document.getElementById("mkdocs-search-results");
  if (!input || !results) return;

  function load(name) {
    return new Promise((onload, onerror) => {
      document.head.append(element("script", { src: `${base_url}/search/${name}`, onload, onerror }));
    });
  }

  function element(tag, properties, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  }

  function buildIndex(sections) {
    lunr.tokenizer.separator = /[\s\-.,:;=()/]+/; // so that estimate finds economics.estimate(x)
    return lunr(function () {
      this.field("title", { boost: 5 });
      this.field("text");
      sections.forEach((section, id) => this.add({ id, ...section }));
    });
  }

  function article(section, words) {
    const found = section.text.toLowerCase().indexOf(words[0]);
    const start = found < 60 ? 0 : section.text.indexOf(" ", found - 60) + 1;
    const excerpt = (start ? "… " : "") + section.text.slice(start, start + 220).replace(/ \S*$/, " …");
    const link = element("a", { href: `${base_url}/${section.location}` }, section.title);
    return element("article", {}, element("h3", {}, link), element("p", {}, excerpt));
  }

  function show(index, sections) {
    // Not lunr's query language, in which the dashes of an option would exclude it.
    const words = lunr.tokenizer(input.value).map(String);
    const found = words.length ? index.query((query) => query.term(words)) : [];
    results.replaceChildren(...found.map((hit) => article(sections[hit.ref], words)));
    if (words.length && !found.length) results.append(element("p", {}, "No results found"));
  }

  Promise.all([load("lunr.js"), load("search_index.js")]).then(
    () => {
      // A whole page repeats its sections, each of which has an anchor.
      const sections = searchIndex.docs.filter((section) => section.location.includes("#"));
      const index = buildIndex(sections);
      input.value ||= new URLSearchParams(location.search).get("q") || "";
      input.addEventListener("input", () => show(index, sections));
      show(index, sections);
    },
    () => results.replaceChildren("The search index could not be loaded."),
  );
})();
