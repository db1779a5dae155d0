export const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
export const percent = (share) => `${(share * 100).toLocaleString("en", { maximumFractionDigits: 1 })}%`;
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
export const clock = (seconds, timeStyle = "short") => new Date(seconds * 1000).toLocaleTimeString([], { timeStyle });
export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

function scaled(value, base, units) {
  const power = Math.min(units.length - 1, Math.floor(Math.log(Math.max(1, value)) / Math.log(base)));
  return `${number(value / base ** power)} ${units[power]}`;
}

export const size = (bytes) => scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB", "PiB"]);
export const bitRate = (bits) => scaled(bits, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"]);
