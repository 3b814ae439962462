// Sends an app its answer. Without JavaScript, the user presses the button.

const form = document.querySelector("form[data-outside]");
if (form instanceof HTMLFormElement) form.submit();
