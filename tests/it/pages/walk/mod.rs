//! Chromium follows every link and presses every button, by keyboard. A page that another links to joins by itself.
//! One that nothing links to needs a scene, and every walk fails until it has one.

mod scenes;
mod walker;
mod written;

use walker::Walk;

#[tokio::test]
async fn every_form_can_be_sent_twice_and_its_result_reloaded_and_left_by_back_with_no_route_at_the_root() {
    let faults = scenes::walk_all(Walk { repeats: true, inspects: false }, "").await;

    assert!(faults.is_empty(), "{faults:#?}");
}

#[tokio::test]
async fn every_link_and_button_leads_on_to_an_accessible_page_with_a_route_at_the_root() {
    let root = "[[routes]]\nupstream = 'whoami'\n";
    let faults = scenes::walk_all(Walk { repeats: false, inspects: true }, root).await;

    assert!(faults.is_empty(), "{faults:#?}");
}

#[tokio::test]
async fn the_walker_notices_a_dead_end_a_form_that_acts_twice_and_forms_that_it_has_not_sent() {
    let (missed, faults): (Vec<_>, Vec<_>) =
        scenes::walk_a_bad_site().await.into_iter().partition(|fault| fault.starts_with("No scene leads to"));
    let faults = faults.join("\n");

    for expected in [
        "Gone: ends in 404",
        "Stuck: has no way onward",
        "Count: answers 200, and then",
        "Count: is made again",
        "Race: answers 200, and at the same time",
        "Second, light: label at input",
        "Night, dark-phone: color-contrast",
        "Stuck: has no navigation",
    ] {
        assert!(faults.contains(expected), "{expected}: {faults}");
    }
    let missed = missed.join("\n");
    for expected in [
        "Change and sign in",
        "revoke-app",
        "confirmed",
        "Use a passkey",
        "provider",
        "Confirm it is you first",
        "Who am I",
        "Back to the app",
        "Ask for a new link",
    ] {
        assert!(missed.contains(expected), "{expected}: {missed}");
    }
}
