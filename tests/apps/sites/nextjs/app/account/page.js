import { cookies } from "next/headers";
import { redirect } from "next/navigation";

async function logIn(form) {
  "use server";
  (await cookies()).set("user", form.get("user"), { httpOnly: true });
  redirect("/account");
}

async function upload(form) {
  "use server";
  globalThis.uploads ??= new Map();
  globalThis.uploads.set((await cookies()).get("user").value, await form.get("picture").bytes());
  redirect("/account");
}

export default async function Account() {
  const user = (await cookies()).get("user")?.value;
  if (!user) {
    return (
      <form action={logIn}>
        <h1>Log in</h1>
        <input name="user" aria-label="User" /> <button>Log in</button>
      </form>
    );
  }
  return (
    <form action={upload}>
      <h1>Account of {user}</h1>
      <input name="picture" type="file" aria-label="Picture" /> <button>Upload</button>
      {globalThis.uploads?.has(user) && <img src="/api/upload" alt="Uploaded" />}
    </form>
  );
}
