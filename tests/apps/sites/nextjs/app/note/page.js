import { revalidatePath } from "next/cache";

async function save(form) {
  "use server";
  globalThis.note = form.get("note");
  revalidatePath("/note");
}

export default function Note() {
  return (
    <form action={save}>
      <h1>{globalThis.note ?? "No note yet"}</h1>
      <input name="note" aria-label="Note" /> <button>Save</button>
    </form>
  );
}
