export function show(title, className = "") {
  const heading = Object.assign(document.createElement("h1"), { textContent: title, className });
  document.querySelector("main").replaceChildren(heading);
}
