<?php
// php install.php FOLDER URL PASSWORD
[, $folder, $url, $password] = $argv;
define('WP_INSTALLING', true);
define('WP_SITEURL', $url);
$_SERVER['HTTP_HOST'] = parse_url($url, PHP_URL_HOST);

(new mysqli('localhost', 'root', '', '', 0, "$folder/../database/socket"))->query('CREATE DATABASE wordpress');
require "$folder/wp-load.php";
require ABSPATH . 'wp-admin/includes/upgrade.php';

$admin = wp_install('WordPress', 'admin', 'admin@example.com', false, '', $password)['user_id'];
$wp_rewrite->set_permalink_structure('/%postname%/');
delete_option('rewrite_rules');
update_option('comment_previously_approved', 0);
update_option('moderation_keys', 'moderate-me');
update_user_meta($admin, 'wp_persisted_preferences', ['core/edit-post' => ['welcomeGuide' => false]]);
echo WP_Application_Passwords::create_new_application_password($admin, ['name' => 'tests'])[0];
