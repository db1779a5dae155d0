import "./report.css";
import { show } from "./show.js";

export function showReport(name) {
  show(`Report ${name}`, "report");
}
