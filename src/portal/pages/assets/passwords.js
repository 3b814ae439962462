// A new password is typed only once, so it can be shown to check it.

for (const input of document.querySelectorAll('input[autocomplete="new-password"]')) {
  if (!(input instanceof HTMLInputElement)) continue;
  const box = Object.assign(document.createElement("input"), { type: "checkbox" });
  const label = Object.assign(document.createElement("label"), { className: "check" });
  label.append(box, "Show password");
  let last = input.closest(".fields > div") ?? input;
  while (last.nextElementSibling?.matches(".error, .hint")) last = last.nextElementSibling;
  last.after(label);
  box.addEventListener("change", () => (input.type = box.checked ? "text" : "password"));
  // So that a password manager offers to save it, and the browser does not keep it as ordinary text.
  input.form?.addEventListener("submit", () => (input.type = "password"));
}
