import "@fontsource/inter/latin-400.css";
import "./main.css";
import { show } from "./show.js";

async function route() {
  const [, section, name] = location.pathname.split("/");
  if (section === "reports") (await import("./report.js")).showReport(name);
  else show("Home");
}

document.querySelector("nav").addEventListener("click", (event) => {
  if (!event.target.href) return;
  event.preventDefault();
  history.pushState(null, "", event.target.href);
  route();
});
route();
