// Shows how each object arrived. It only reads Resource Timing: a request of its own would fill the caches.
(function () {
  "use strict";

  const LABELS = { hit: "hit", miss: "miss", browser: "browser cache", unknown: "no edge named" };
  const deliveries = new Map();

  function describe(entry) {
    // Edges add their metrics on the way back, so the one that the browser asked comes last.
    const hops = (entry.serverTiming || []).filter((metric) => ["hit", "miss"].includes(metric.name)).reverse();
    const url = new URL(entry.name);
    const delivery = { url, time: entry.duration, edges: [] };
    if (entry.transferSize === 0 && (entry.decodedBodySize > 0 || hops.length)) {
      // Its metrics, if any, tell of an earlier visit.
      return { ...delivery, result: "browser", way: "never left the browser" };
    }
    if (!hops.length) return { ...delivery, result: "unknown", way: "not reported" };
    const edges = hops.map((hop) => hop.description);
    const result = hops.some((hop) => hop.name === "hit") ? "hit" : "miss";
    const stops = hops.map((hop) => (hops.length > 1 ? `${hop.description} (${hop.name})` : hop.description));
    const way = ["you", ...stops, ...(result === "miss" ? ["origin"] : [])].join(" \u2192 ");
    const holder = hops.find((hop) => hop.name === "hit") || hops[0];
    return { ...delivery, edges, result, way, servedBy: holder.description };
  }

  function element(tag, content, className) {
    const node = document.createElement(tag);
    node.append(content);
    if (className) node.className = className;
    return node;
  }

  function row({ url, way, result, time }) {
    const badge = element("span", LABELS[result], `badge ${result}`);
    const cells = [url.pathname.split("/").pop(), url.hostname, way, badge, `${Math.round(time)} ms`];
    const line = document.createElement("tr");
    line.append(...cells.map((content) => element("td", content)));
    Object.assign(line.dataset, { url: url.href, result });
    return line;
  }

  function labelFigure(figure) {
    const image = figure.querySelector("img");
    const source = image ? image.currentSrc : getComputedStyle(figure.firstElementChild).backgroundImage.split('"')[1];
    const delivery = deliveries.get(source);
    if (!delivery) return;
    const text = LABELS[delivery.result] + (delivery.servedBy ? ` at ${delivery.servedBy}` : "");
    figure.querySelector(".badge")?.remove();
    figure.querySelector("figcaption").append(element("span", text, `badge ${delivery.result}`));
  }

  function verdict(count) {
    if (count("miss")) return "Misses came from the origin. Edges keep them, so ask again.";
    if (count("unknown")) return "Some responses named no edge.";
    if (count("browser")) return "Your browser reused some objects without asking an edge.";
    return "Every object came from an edge's cache.";
  }

  function show() {
    const all = [...deliveries.values()].sort((a, b) => a.url.pathname.localeCompare(b.url.pathname));
    const count = (result) => all.filter((delivery) => delivery.result === result).length;
    document.getElementById("deliveries").replaceChildren(...all.map(row));
    document.getElementById("objects").textContent = all.length;
    document.getElementById("hits").textContent = count("hit");
    document.getElementById("edges").textContent = new Set(all.flatMap((delivery) => delivery.edges)).size;
    document.getElementById("verdict").textContent = verdict(count);
    document.querySelectorAll("figure").forEach(labelFigure);
  }

  new PerformanceObserver((list) => {
    for (const entry of list.getEntries()) {
      // A second use of an object says nothing about how it arrived.
      if (!deliveries.has(entry.name)) deliveries.set(entry.name, describe(entry));
    }
    show();
  }).observe({ type: "resource", buffered: true });

  addEventListener("load", () => document.querySelectorAll("figure").forEach(labelFigure));
  document.getElementById("again").addEventListener("click", () => location.reload());
})();
